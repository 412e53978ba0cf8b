"""The local sites of a semi-modular posterior: one interface, met by flows or by quadrature."""
