"""Which files a study has, how they are fetched, and whether what is stored still stands for them."""
