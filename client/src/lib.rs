//! The PARP light client: verified Ethereum reads from an open swarm
