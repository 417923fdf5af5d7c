"""Learning a change of variables that takes the funnels and the bands out of a posterior."""
