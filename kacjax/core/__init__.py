"""Random streams, loops, status codes and argument checks. Internal to kacjax."""
