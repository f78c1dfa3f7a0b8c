"""The page of `fuzzyfde explore`: sliders in, curves and bands out."""
