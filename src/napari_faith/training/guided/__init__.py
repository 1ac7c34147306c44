"""The guided method, the default, turns what each click teaches into linear rules, and those into a model."""
