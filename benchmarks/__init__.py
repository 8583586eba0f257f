"""Times jaxjd and its peers in one run. See docs/performance.md."""
