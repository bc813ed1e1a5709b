"""OpenDSS models: the reader, and the engine that solves them in OpenDSS itself."""

from networks.opendss import library

library.load()
