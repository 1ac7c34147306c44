"""The default method: from clicks to a rule, a drawing and mends."""
