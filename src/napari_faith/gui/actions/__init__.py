"""The user's actions, such as running, saving, loading, going to a place and pressing a key."""
