"""What the user can have done: run, save and load, go to a place, press a key."""
