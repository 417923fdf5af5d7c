"""Standard targets and models, with their exact answers."""
