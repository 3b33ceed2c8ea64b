//! Gives each interface name the number that stands for it in the table.

use std::net::SocketAddr;
use std::num::NonZeroU16;

use crate::model::{Interface, InterfaceId, InterfaceName, Refusal};

/// Every interface that has been named, in the order of their IDs. Workers and the kernel path may
/// hold an ID for any time, so none is used again.
#[derive(Clone)]
pub(super) struct Interfaces {
    names: Vec<InterfaceName>,
    has_default: bool,
    inputs: Vec<SocketAddr>,
}

impl Interfaces {
    pub(super) fn new(default: Option<InterfaceName>) -> Self {
        Self {
            names: default.into_iter().collect(),
            has_default: default.is_some(),
            inputs: Vec::new(),
        }
    }

    pub(super) fn default(&self) -> Option<Interface> {
        self.at(0).filter(|_| self.has_default)
    }

    pub(super) fn get(&self, id: InterfaceId) -> Option<Interface> {
        self.at(usize::from(id.0.get()) - 1)
    }

    pub(super) fn named(
        &mut self,
        name: Option<InterfaceName>,
    ) -> Result<Option<Interface>, Refusal> {
        let Some(name) = name else { return Ok(None) };
        let index = self.names.iter().position(|&known| known == name).unwrap_or(self.names.len());
        if index == InterfaceId::COUNT {
            return Err(Refusal::limit("interface", InterfaceId::COUNT, "interface names"));
        } else if index == self.names.len() {
            self.names.push(name);
        }
        Ok(self.at(index))
    }

    pub(super) fn of_input(&mut self, input: SocketAddr) -> Result<Option<Interface>, Refusal> {
        let known = self.inputs.iter().position(|&known| known == input);
        let name = InterfaceName::of_input(known.unwrap_or(self.inputs.len()) + 1);
        let interface = self.named(Some(name)).map_err(|_| {
            Refusal::limit("input", InterfaceId::COUNT, "inputs and interface names")
        })?;
        self.inputs.extend(known.is_none().then_some(input));
        Ok(interface)
    }

    fn at(&self, index: usize) -> Option<Interface> {
        let id = InterfaceId(NonZeroU16::new(index as u16 + 1)?);
        Some(Interface { id, name: *self.names.get(index)? })
    }
}
