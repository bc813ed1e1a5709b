"""OpenDSS models: the reader, and the engine that solves them in OpenDSS itself."""
