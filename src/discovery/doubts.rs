//! A sudden loss that no other call can confirm is believed when the next answer shows it too.

use std::collections::BTreeSet;

use super::Round;

/// The services whose last answer showed such a loss.
#[derive(Default)]
pub struct Doubts(BTreeSet<String>);

impl Doubts {
    /// Whether to apply an answer about a service. If not, `round` asks for the next round to come early.
    pub fn believes(&mut self, service: &str, is_loss: bool, round: &mut Round) -> bool {
        let was_doubted = self.0.remove(service);
        if !is_loss || was_doubted {
            return true;
        }
        self.0.insert(service.to_owned());
        round.has_doubts = true;
        false
    }

    pub fn forget(&mut self, service: &str) {
        self.0.remove(service);
    }
}
