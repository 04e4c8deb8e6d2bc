"""Every public function, each in a file with its result."""
