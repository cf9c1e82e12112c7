"""Finding what a scheme gets free, by replaying its rounds with one thing changed."""
