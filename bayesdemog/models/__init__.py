"""Models, which describe; and fits, which forecast. PyMC loads when a model is built."""
