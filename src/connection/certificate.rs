//! `tls-auth-clients-user`: a new connection becomes the user that its certificate names.

use super::connections::Connections;
use super::state::Life;
use super::table::ConnectionId;
use crate::clients::Mode;
use crate::commands::access::user_of_certificate;
use crate::config::CertificateUser;

impl Connections {
    /// For a connection that has just been opened. `names_in` reads a field of its certificate.
    pub fn log_in_by_certificate(&mut self, id: ConnectionId, names_in: impl FnOnce(CertificateUser) -> Vec<Vec<u8>>) {
        let rules = self.dispatcher.rules();
        let connection = &mut self.table[id];
        if connection.life != Life::Open {
            return;
        }
        let names = names_in(rules.config.tls_auth_clients_user);
        let Some(user) = user_of_certificate(&names, &connection.client, rules, &self.server) else { return };
        connection.caller.user = user.id();
        connection.caller.mode.insert(Mode::AUTHENTICATED);
        connection.client.profile().user = user.clone();
        connection.publish();
    }
}
