"""The static method on the samples themselves, where they are few enough."""
