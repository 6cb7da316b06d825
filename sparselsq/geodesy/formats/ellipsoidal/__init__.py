"""The files of networks on the ellipsoid: DynAdjust's DNA and DynaML, SINEX, and the input of gama-g3."""
