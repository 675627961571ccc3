"""Statistics on top of the core: principal components, missing values and regression."""
