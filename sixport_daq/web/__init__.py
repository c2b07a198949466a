"""The live page: a server that lets browser tabs watch and command the controller."""
