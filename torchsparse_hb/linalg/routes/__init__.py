"""The ways to fit y on a support, each beside what it costs."""
