"""The generated parts of the manual. Its reference pages are committed, so that they read well without the site."""
