//! Acts on the SIP in a capture as the gateway would have.

use std::net::{IpAddr, SocketAddr};

use super::Pipeline;
use super::history::TimelineEntry;
use crate::capture::sip::Messages;
use crate::control::Parts;
use crate::model::{Rejection, Time};
use crate::wire::signalling::Incoming;

impl Pipeline {
    /// `peers` is `None` to believe every sender.
    pub(super) fn hear_sip(
        &mut self,
        messages: &mut Messages,
        peers: Option<&[IpAddr]>,
        now: Time,
    ) {
        while let Some((from, message)) = messages.pop() {
            self.run_timers(now);
            if let Err(Rejection { status, reason }) = self.hear_message(from, &message, peers) {
                self.effects.history.add(TimelineEntry::MessageRefused { from, status, reason });
            }
            self.run_actions();
        }
    }

    fn hear_message(
        &mut self,
        from: SocketAddr,
        message: &[u8],
        peers: Option<&[IpAddr]>,
    ) -> Result<(), Rejection> {
        let incoming = Incoming::from_sip(message);
        // A capture also holds the device's own reports, and the MC client's other messages.
        if matches!(incoming, Ok(Incoming::Reports(_) | Incoming::Location(_) | Incoming::NotOurs))
        {
            return Ok(());
        } else if peers.is_some_and(|peers| !peers.contains(&from.ip().to_canonical())) {
            return Err(Rejection::new(403, "this host is not a peer under [signalling]"));
        } else if matches!(incoming, Ok(Incoming::Encrypted(_))) {
            return Err(Rejection::new(480, "no MC client is there to decrypt the XML"));
        }
        let Parts { announcements, keys, .. } = incoming?.try_into()?;
        if let Some(announcements) = announcements {
            let plan = self.control.view().plan_announcements(&announcements)?;
            self.control.commit_announcements(plan)?;
            self.run_actions();
            while self.control.apply_announcement() {
                self.run_actions();
            }
            // Before the first announcement there is nobody to report to.
            self.control.judge_reception(true);
        }
        if let Some(material) =
            keys.filter(|material| material.encrypted_body.is_empty() || !material.keys.is_empty())
        {
            let ids = material.keys.iter().take(16).map(|key| format!("{:08x}", key.key_id));
            self.effects.history.add(TimelineEntry::KeyMaterial { key_ids: ids.collect() });
        }
        Ok(())
    }
}
