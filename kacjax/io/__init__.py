"""Reading and writing files. Internal to kacjax."""
