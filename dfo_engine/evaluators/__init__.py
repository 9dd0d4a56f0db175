"""Back ends that turn points into outcomes."""
