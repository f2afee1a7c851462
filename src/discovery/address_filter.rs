//! Addresses that are never dialled, whoever lists them.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

/// Whoever can register an instance or answer DNS must not reach the metadata services or the admin port.
#[derive(Debug, Clone, Default)]
pub struct AddressFilter {
    own_ports: Vec<SocketAddr>,
    own_addresses: Vec<IpAddr>,
}

impl AddressFilter {
    pub fn new(own_ports: Vec<SocketAddr>) -> Self {
        let own_addresses = if_addrs::get_if_addrs().unwrap_or_default().iter().map(if_addrs::Interface::ip).collect();
        Self { own_ports, own_addresses }
    }

    pub fn check(&self, address: SocketAddr) -> Result<SocketAddr, String> {
        let ip = address.ip().to_canonical();
        let link_local = match ip {
            IpAddr::V4(ip) => ip.is_link_local(),
            // fd00:ec2::/32 holds the IPv6 addresses of EC2's metadata and time services.
            IpAddr::V6(ip) => {
                ip.is_unicast_link_local()
                    || ip.to_bits() >> 96 == Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0).to_bits() >> 96
            }
        };
        let local = ip.is_loopback() || self.own_addresses.contains(&ip);
        let is_own =
            |own: &SocketAddr| own.port() == address.port() && (own.ip() == ip || (own.ip().is_unspecified() && local));
        if link_local {
            return Err(format!("{address} is link-local, so it is not used"));
        }
        if ip.is_unspecified() || ip.is_multicast() || address.port() == 0 {
            return Err(format!("{address} is no server's address"));
        }
        if self.own_ports.iter().any(is_own) {
            return Err(format!("{address} is berthgate's own port, so it is not used"));
        }
        Ok(SocketAddr::new(ip, address.port()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn link_local_addresses_and_own_ports_are_refused() {
        let own_ports = vec!["0.0.0.0:9090".parse().unwrap(), "127.0.0.1:8080".parse().unwrap()];
        let filter = AddressFilter { own_ports, own_addresses: vec!["192.0.2.7".parse().unwrap()] };
        let passes = |address: &str| filter.check(address.parse().unwrap()).is_ok();
        let refused = [
            "169.254.169.254:80",
            "169.254.170.2:80",
            "[::ffff:169.254.169.254]:80",
            "[fe80::1]:80",
            "[fd00:ec2::254]:80",
            "0.0.0.0:80",
            "127.0.0.9:9090",
            "192.0.2.7:9090",
            "127.0.0.1:8080",
            "[::ffff:127.0.0.1]:8080",
            "192.0.2.8:0",
        ];
        assert_eq!(refused.iter().find(|address| passes(address)), None);
        let allowed = ["192.0.2.8:9090", "127.0.0.2:8080", "192.0.2.7:3000", "[2001:db8::1]:80"];
        assert_eq!(allowed.iter().find(|address| !passes(address)), None);
    }
}
