"""The default method: what each click teaches, the linear rules, and the model that they make."""
