"""Wind and radiation readers, and point-in-time selection of weather ensembles."""
