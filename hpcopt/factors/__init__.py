"""This package fits matrix factorisations of ratings, and recommends from them."""
