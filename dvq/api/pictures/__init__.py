"""What the verbs do with pictures. A verb imports its part only once it has met some."""
