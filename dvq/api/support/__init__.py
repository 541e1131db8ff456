"""What the verbs share. None of it imports picture code."""
