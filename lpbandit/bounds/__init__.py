"""Upper bounds that need no joint state space, and the indices that come with them."""
