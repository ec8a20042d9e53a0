"""kacjax beside its baselines. Run `make bench`."""
