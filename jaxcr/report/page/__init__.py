"""The HTML report: its options, its estimates and checks, and the sentences and plots that present them."""
