//! The stretches of the static and dynamic chains that are the same in both versions.

use super::Error;
use super::fields::{Fields, Ip, Rtp, UDP};
use super::reader::Reader;

pub const THIRD_IP_HEADER: Error = Error::Unsupported("a third IP header");

impl Ip {
    pub fn read_protocol_and_addresses(&mut self, reader: &mut Reader) -> Result<(), Error> {
        self.protocol = reader.u8()?;
        let addresses = reader.take(self.address_pair().len())?;
        self.addresses = [0; 32];
        self.addresses[..addresses.len()].copy_from_slice(addresses);
        Ok(())
    }
}

impl Fields {
    pub fn read_ports_and_ssrc(&mut self, reader: &mut Reader) -> Result<(), Error> {
        if self.inner.protocol != UDP {
            return Err(Error::Malformed("protocol of the static chain"));
        }
        self.ports = reader.array()?;
        if let Some(rtp) = &mut self.rtp {
            rtp.ssrc = reader.array()?;
        }
        Ok(())
    }

    pub fn write_protocol_to_ssrc(&self, out: &mut Vec<u8>) {
        out.push(self.inner.protocol);
        out.extend(self.inner.address_pair());
        out.extend(self.ports);
        out.extend(self.rtp.iter().flat_map(|rtp| rtp.ssrc));
    }

    /// Only a dynamic chain turns the checksum on or off.
    pub fn read_checksum(&mut self, reader: &mut Reader) -> Result<(), Error> {
        self.checksum = reader.u16()?;
        self.has_checksum = self.checksum != 0;
        Ok(())
    }
}

impl Rtp {
    /// Returns the sequence number.
    pub fn read_marker_to_timestamp(&mut self, reader: &mut Reader) -> Result<u16, Error> {
        let [first, high, low, timestamp @ ..] = reader.array::<7>()?;
        (self.marker, self.payload_type) = (first & 0x80 != 0, first & 0x7f);
        self.timestamp = u32::from_be_bytes(timestamp);
        Ok(u16::from_be_bytes([high, low]))
    }

    pub fn write_marker_to_timestamp(&self, sequence: u16, out: &mut Vec<u8>) {
        out.push(u8::from(self.marker) << 7 | self.payload_type);
        out.extend(sequence.to_be_bytes());
        out.extend(self.timestamp.to_be_bytes());
    }
}
