"""The figure of the earth: ellipsoids, reference frames and geoids. Projections and transformations are PROJ's."""
