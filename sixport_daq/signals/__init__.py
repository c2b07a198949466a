"""From captures to I + jQ, and what radar and receiver make of that. No instrument I/O."""
