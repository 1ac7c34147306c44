"""The parts of the dock. They show the controller's state and forward what the user does to it."""
