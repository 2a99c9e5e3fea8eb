"""What is done to the entries before a method sees them: transforms, scaling, and holding some out."""
