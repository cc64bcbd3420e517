"""`dmfm init`: look at some files and propose a study for them."""
