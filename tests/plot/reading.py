"""Synthetic chains, and what a picture shows as numbers and words."""

import numpy as np
from scipy.signal import lfilter


def autoregression(shape, correlation=0.8, seed=0):
    """Stationary AR(1) chains of unit variance, as (chain, draw, ...)."""
    noise = np.random.default_rng(seed).normal(size=shape)
    noise[:, 1:] *= np.sqrt(1 - correlation**2)
    return lfilter([1], [1, -correlation], noise, axis=1)


def figure_of(axes):
    return np.ravel(axes)[0].figure


def note(axes):
    return figure_of(axes).get_suptitle().replace("\n", " ")


def facts(panel):
    return panel.get_title("left").replace("\n", ", ")


def legend(axes):
    return [text.get_text() for text in figure_of(axes).legends[0].get_texts()]


def band(panel):
    """The places, lower ends and upper ends of a panel's filled band."""
    x, y = panel.collections[0].get_paths()[0].vertices.T
    places = np.unique(x)
    return places, *(np.array([end(y[x == place]) for place in places]) for end in (np.min, np.max))


def marked(panel, marker):
    """The points of the lines that have this marker."""
    return np.concatenate([line.get_xydata() for line in panel.lines if line.get_marker() == marker])
