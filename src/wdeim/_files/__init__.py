"""Reading users' matrices, and saving and loading results."""
