"""What the methods share: their arguments, their result, and the best found so far."""
