"""The parts of a trust-region step that fits and rough scalar functions share."""
