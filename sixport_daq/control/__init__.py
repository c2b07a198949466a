"""A bench that keeps running, for views such as the live page to watch and command."""
