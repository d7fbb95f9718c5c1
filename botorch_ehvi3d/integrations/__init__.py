"""Other frameworks. Each is imported only with the module that serves it."""
