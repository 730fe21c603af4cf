"""A model made ready for one step: factored noises, bound functions, flows, sightings."""
