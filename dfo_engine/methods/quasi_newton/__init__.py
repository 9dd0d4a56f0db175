"""The default method. `method` is its main loop, and each other file a step or a part."""
