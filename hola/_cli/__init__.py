"""The `hola` command: read a file, call the library, print."""
