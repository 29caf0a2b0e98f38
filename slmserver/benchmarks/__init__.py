"""Speed, latency and memory, measured through real daemons."""
