"""The HTML report: what is asked, the figures that answer it, and the words and plots that show them."""
