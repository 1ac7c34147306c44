"""Making the weights of the network that draws thin structures."""
