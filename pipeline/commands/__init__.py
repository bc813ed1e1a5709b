"""The commands, each a few lines over a public function. Heavy imports stay inside them."""
