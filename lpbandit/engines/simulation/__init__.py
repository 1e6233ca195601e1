"""The compiled simulator, for systems too large to evaluate exactly."""
