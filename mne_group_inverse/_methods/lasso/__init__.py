"""The penalties that are sums of norms."""
