//! Recognises, makes, lists and deletes API tokens.

use std::sync::Arc;

use floodwall_api_types::{AddToken, Identity, NewToken, Token};
use floodwall_flowspec::Prefix;
use floodwall_syntax::parse_prefix;
use tokio::sync::watch;

use super::{Access, Result, Service};
use crate::model::{Actor, RequestError};
use crate::store;

/// A token that was accepted, and that may be deleted while its request is under way.
pub struct Credential {
    pub actor: Actor,
    service: Arc<Service>,
    secret: String,
    changes: watch::Receiver<()>,
}

impl Credential {
    /// Whether the token has been deleted since it was accepted.
    pub fn is_revoked(&self) -> bool {
        self.changes.has_changed().unwrap_or(true) && self.current().is_none()
    }

    /// Waits until the token is deleted, or a reload gives its customer other prefixes.
    pub async fn revoked(mut self) {
        while self.changes.changed().await.is_ok()
            && self
                .current()
                .is_some_and(|now| now.prefixes == self.actor.prefixes)
        {}
    }

    fn current(&self) -> Option<Actor> {
        self.service.store.authenticate(&self.secret)
    }
}

impl Service {
    /// Finds the token that has this secret.
    pub fn authenticate(self: &Arc<Self>, secret: &str) -> Option<Credential> {
        // Subscribing comes first, so that a deletion just after the lookup is not missed.
        let changes = self.store.watch_tokens();
        Some(Credential {
            actor: self.store.authenticate(secret)?,
            service: self.clone(),
            secret: secret.into(),
            changes,
        })
    }

    /// Returns the actor's own name and rights.
    pub fn identity(&self, actor: Actor) -> Identity {
        Identity {
            customer: actor.customer_name().map(|name| name.to_string()),
            name: actor.name,
            read_only: actor.read_only,
            prefixes: prefix_texts(actor.prefixes.as_deref()),
        }
    }

    pub fn tokens(&self, actor: &Actor) -> Result<Vec<Token>> {
        Access::Socket.check(actor)?;
        Ok(self.store.tokens().into_iter().map(describe).collect())
    }

    /// Makes a token and returns its secret, which is stored nowhere.
    pub async fn add_token(&self, actor: &Actor, request: AddToken) -> Result<NewToken> {
        Access::Socket.check(actor)?;
        let parse = |text: &String| parse_prefix(text).map_err(RequestError::invalid);
        let prefixes = request.prefixes.iter().map(parse).collect::<Result<_>>()?;
        let (name, read_only) = (request.name, request.read_only);
        // The lock is held to the end, so that no reload removes the customer meanwhile.
        let config = self.config.read().await;
        if let Some(customer) = &request.customer {
            config.customer(customer).map_err(RequestError::Invalid)?;
            if !request.prefixes.is_empty() {
                let cause = "a customer's token has the customer's prefixes: give `customer` or `prefixes`, not both";
                return Err(RequestError::invalid(cause));
            }
        }
        let secret =
            (self.store).add_token(actor, name.clone(), prefixes, request.customer, read_only);
        let secret = secret.await?;
        Ok(NewToken { name, secret })
    }

    /// Forgets the quotas and caches of a token that is gone.
    pub(super) fn forget_token(&self, name: &str) {
        let user = Actor::name_of_token(name);
        self.shares.forget(&user);
        self.quotas.forget(&user);
        self.visible_logs.forget(&user);
    }

    /// Deletes a token, and ends its streams.
    pub async fn delete_token(self: Arc<Self>, actor: Actor, name: String) -> Result<Token> {
        Access::Socket.check(&actor)?;
        // A separate task forgets the token even if the actor does not wait for the answer.
        let deletion = tokio::spawn(async move {
            let token = self.store.delete_token(&actor, name).await;
            token.inspect(|token| self.forget_token(&token.name))
        });
        Ok(describe(deletion.await.map_err(RequestError::internal)??))
    }
}

fn describe(token: store::Token) -> Token {
    Token {
        name: token.name,
        customer: token.customer,
        prefixes: prefix_texts(token.prefixes.as_deref()),
        read_only: token.read_only,
        created: token.created.to_string(),
    }
}

fn prefix_texts(prefixes: Option<&[Prefix]>) -> Option<Vec<String>> {
    prefixes.map(|all| all.iter().map(Prefix::to_string).collect())
}
