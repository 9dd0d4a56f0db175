"""What the search measures: scaling, differences, noise, and a model of the outputs."""
