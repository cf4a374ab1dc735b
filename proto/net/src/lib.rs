//! The libp2p swarm that PARP's nodes and clients share
