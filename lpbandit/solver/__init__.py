"""Between the public functions and the engines: choose one, grow the caps, and certify."""
